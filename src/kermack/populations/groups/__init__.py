"""Groups, such as age bands, joined by a contact matrix."""
