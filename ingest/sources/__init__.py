"""What a source is: how it is found, told from others, named by a user, and looked for again."""
