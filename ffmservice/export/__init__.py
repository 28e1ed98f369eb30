"""Plans and doses to the formats that other systems read."""
