"""Who is let in: tokens, and a brake on guessed passwords."""
