#include "tools/codec.h"

#include "tools/cli.h"

static const char *const names[] = {
	[SEGFS_CODEC_NONE] = "none",
	[SEGFS_CODEC_LZ4] = "lz4",
	[SEGFS_CODEC_ZSTD] = "zstd",
};

const char *codec_name(uint32_t codec)
{
	return codec < ARRAY_SIZE(names) ? names[codec] : "unknown";
}

bool codec_parse(const char *name, enum segfs_codec *codec)
{
	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		if (!strcmp(name, names[i])) {
			*codec = (enum segfs_codec)i;
			return true;
		}
	}
	return false;
}
