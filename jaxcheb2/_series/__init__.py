"""The series classes and their domain: thin, each method a few lines over a kernel."""
