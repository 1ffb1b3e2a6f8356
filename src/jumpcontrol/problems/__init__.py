"""The built-in problems, written on the public interface."""
