"""BART for numbers, two classes and many classes, and its forms with a changing variance."""
