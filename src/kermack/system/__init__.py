"""What a population builds for the analyses to work on."""
