"""The command line. `main` and `parser` import no torch; each command's module does."""
