"""Which of a file's columns is which, and their text, numbers and energies as typed values."""
