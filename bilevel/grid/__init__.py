"""Networks and load profiles, and the readers that check them."""
