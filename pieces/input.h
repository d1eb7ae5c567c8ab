/* What the command takes from files. Both functions report. */
#ifndef PIECES_INPUT_H
#define PIECES_INPUT_H

#include "pieces/order.h"

/* Reads the order's piece or filter from a file; with NULL or "-", from standard input. */
int input_load(struct order *order, const char *path);

/* Reads ids from standard input, one a line, and writes their filter to standard output. */
int input_to_filter(const char *name, unsigned bits_each, bool allow_empty);

#endif
