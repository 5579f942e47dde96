"""Search, pull-back, clipping and the exchange of overlapping items between ranks."""
