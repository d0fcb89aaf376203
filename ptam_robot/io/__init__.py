"""Everything that reads or writes files: recordings, rig files, a run's folder and exports."""
