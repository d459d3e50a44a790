"""Pure rules: a line's history in, findings and verdicts out. No rule about a meter's or a line's health stands elsewhere.

Each rule blames a meter only when chance is an unlikely explanation, given how lossy its link is and how much of it the sniffer
hears. `assessment` runs them in order, so that a cause which explains a symptom keeps later rules from blaming it again.
"""
