/* The names of the compression methods. */
#ifndef TOOLS_CODEC_H
#define TOOLS_CODEC_H

#include "segfs/segfs.h"

const char *codec_name(uint32_t codec);
bool codec_parse(const char *name, enum segfs_codec *codec);

#endif
