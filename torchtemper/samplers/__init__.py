"""One file a method, around one level loop."""
