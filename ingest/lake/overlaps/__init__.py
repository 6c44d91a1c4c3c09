"""What happens where several sources have rows of one instrument at the same times."""
