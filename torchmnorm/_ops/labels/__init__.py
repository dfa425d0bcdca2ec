"""From labels to boxes, and the probabilities of the unknown ones."""
