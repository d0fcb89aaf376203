"""What every mode shares: initialization, matching, place recognition, sensors, constraints and checks."""
