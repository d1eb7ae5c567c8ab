/* Guesses what a mistyped word was meant to be. */
#ifndef TOOLS_SPELLING_H
#define TOOLS_SPELLING_H

#include <stdbool.h>

/* True if, case aside, one letter is added, missing or wrong, or two neighbours are swapped. */
bool spelling_is_near(const char *typed, const char *word);

#endif
