"""Recognise a mapped place, for relocalisation and for loop closing."""
