"""Setting a node up from files on its boot partition, which any computer can write."""
