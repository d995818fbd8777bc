"""Reference applications. Each uses the public API alone, and none imports another."""
