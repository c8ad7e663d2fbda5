"""A receiver: it takes the records of some parts, keeps each once, and confirms them."""
