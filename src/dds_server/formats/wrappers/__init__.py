"""What packets come wrapped in: containers, captures, text and the framing of modems."""
