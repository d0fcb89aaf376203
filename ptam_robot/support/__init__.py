"""Small helpers that know nothing of SLAM: errors, input limits, safe writes and the checking of settings."""
