"""Whether one model is a special case of another, and the likelihood-ratio test between them."""
