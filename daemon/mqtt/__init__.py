"""The link to the broker, for a node that publishes and for a server that watches."""
