"""The map that the threads share: its tables, snapshots, lock and file format."""
