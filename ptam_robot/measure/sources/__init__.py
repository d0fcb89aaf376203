"""The sources of factors. Each owns the noise model of its sensor, and knows no other source."""
