/* What changed in a file's text, as diff(1) tells it. */
#ifndef TOOLS_TEXTDIFF_H
#define TOOLS_TEXTDIFF_H

#include <stdbool.h>
#include <stdio.h>

/*
 * Writes a unified diff of two files to `out`. With `escape`, what a terminal would not show as
 * text becomes \xNN. Reports, calling the file `name`.
 */
int textdiff(const char *name, const char *const paths[2], const char *const labels[2], FILE *out,
             bool escape);

#endif
