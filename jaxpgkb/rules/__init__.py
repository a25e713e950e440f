"""Rules for stopping and for lambda. They see the small projected problem only."""
