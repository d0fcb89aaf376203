"""What a run would use of a source, found without running it: its streams, its rig, and a picture to check them by."""
