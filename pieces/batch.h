/* Many orders on one open volume: a line each on standard input, and a reply to each. */
#ifndef PIECES_BATCH_H
#define PIECES_BATCH_H

#include "pieces/store/piece.h"

/* Reports if it could not get to the end of the input, or if any reply was an error. */
int batch_run(struct slots *slots, struct piece *room);

#endif
