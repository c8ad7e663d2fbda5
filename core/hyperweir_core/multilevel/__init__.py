"""Look-ahead: a window of vertices is clustered, placed, and refined back down."""
