"""Memory, hashes, vectors and tables. Nothing here knows of vertices or parts."""
