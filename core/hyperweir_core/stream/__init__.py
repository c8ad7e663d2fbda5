"""What a record passes in the daemon, from its bytes to the message that carries it out."""
