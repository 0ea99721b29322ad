"""Maximum likelihood beyond `fit`: profiles, and on-line estimates."""
