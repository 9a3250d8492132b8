"""What every other folder uses: pytrees, loops and branches, and the checks of arguments."""
