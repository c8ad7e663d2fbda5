"""Puts a receiver's lines into the forms that its sinks take."""
