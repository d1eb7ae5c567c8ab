#ifndef PIECES_COMMAND_H
#define PIECES_COMMAND_H

#include "tools/cli.h"

extern const struct command command_pieces;

#endif
