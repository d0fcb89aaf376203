"""The filter's state vector and covariance, its camera and landmark models, and the prediction."""
