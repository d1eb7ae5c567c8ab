#include "tools/spelling.h"

#include <ctype.h>
#include <strings.h>

bool spelling_is_near(const char *typed, const char *word)
{
	while (*typed && tolower((unsigned char)*typed) == *word) {
		typed++;
		word++;
	}
	if ((*typed && !strcasecmp(typed + 1, word)) || (*word && !strcasecmp(typed, word + 1)))
		return true;
	if (!*typed || !*word)
		return *typed == *word;
	return !strcasecmp(typed + 1, word + 1) ||
	       (typed[0] == word[1] && typed[1] == word[0] && !strcasecmp(typed + 2, word + 2));
}
