"""What each column can hold (`features`), as guessed (`inference`) or as given (`overrides`)."""
