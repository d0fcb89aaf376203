"""Find the landmarks in a frame, validate the matches, and update the state with them."""
