"""Step 3: decide which view a table is and what each column means, and make that view's rows."""
