"""The image: TRML with its error, the closed forms, denoising, and the drift between frames."""
