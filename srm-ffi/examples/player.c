// A player on libavformat. It paces the packets as a decoder would, and leaves the sound out.
//
//     cc player.c -o player $(pkg-config --cflags --libs vsrm libavformat libavcodec libavutil)
//     player DEVICE-FILE SOCKET list FILE...
//     player DEVICE-FILE SOCKET play FILE
//
// While it plays it takes the lines "pause", "resume", "seek SECONDS" and "quit" on standard input.

#include <inttypes.h>
#include <libavformat/avformat.h>
#include <libavutil/time.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <vsrm.h>

enum { DONE = 0, FAILED = 1, USAGE = 2, DENIED = 3 };
enum { POLL_MILLISECONDS = 100, BUFFER_BYTES = 4096 };

struct player {
    vsrm_use *use;
    uint64_t length, offset;
    bool paused, waiting, stopped, input_ended;
    // Where the user wants to go, in seconds; negative for nowhere.
    double seek_to;
    // The steady time at which the stream was at zero, in microseconds; set anew after each break.
    int64_t origin;
    bool origin_known;
    int exit_code;
};

static int fail(const char *what, vsrm_result result) {
    fprintf(stderr, "%s: %s (%s)\n", what, vsrm_error_message(), vsrm_reason_name(vsrm_error_reason()));
    return result == VSRM_DENIED ? DENIED : FAILED;
}

// The library screen

static void print_date(const char *label, int64_t seconds) {
    time_t time = (time_t)seconds;
    struct tm parts;
    char text[32];
    if (gmtime_r(&time, &parts) && strftime(text, sizeof text, "%Y-%m-%d", &parts)) {
        printf(", %s %s", label, text);
    }
}

static void print_availability(const vsrm_availability *found) {
    const vsrm_limits *limits = &found->limits;
    printf("%s", found->refusal ? vsrm_reason_name(found->refusal) : "playable");
    if (limits->uses_left != VSRM_UNLIMITED) {
        printf(", %" PRIu64 " plays left", limits->uses_left);
    }
    if (limits->seconds_left != VSRM_UNLIMITED) {
        printf(", %" PRIu64 " s left", limits->seconds_left);
    }
    if (limits->start != INT64_MIN) {
        print_date("from", limits->start);
    }
    if (limits->end != INT64_MAX) {
        print_date("until", limits->end);
    }
}

// A file's own text must not steer the terminal.
static void print_text(const char *text) {
    for (const unsigned char *next = (const unsigned char *)text; *next; next++) {
        bool is_c1_control = next[0] == 0xC2 && next[1] < 0xA0;
        next += is_c1_control;
        putchar(is_c1_control || *next < 0x20 || *next == 0x7F ? '?' : *next);
    }
}

static int list(vsrm_agent *agent, const char *path) {
    vsrm_media *media;
    vsrm_media_info info;
    vsrm_availability found;
    vsrm_result result = vsrm_media_open(path, &media);
    if (result == VSRM_OK) {
        result = vsrm_media_get_info(media, &info);
    }
    if (result == VSRM_OK) {
        result = vsrm_agent_check_media(agent, media, "play", &found);
    }
    if (result == VSRM_OK) {
        print_text(*info.title ? info.title : info.content_id);
        printf(": ");
        print_availability(&found);
        if (found.refusal == VSRM_REASON_NO_RIGHTS && *info.rights_url) {
            printf(", get rights at ");
            print_text(info.rights_url);
        }
        printf("\n");
    }
    vsrm_media_free(media);
    return result == VSRM_OK ? DONE : fail(path, result);
}

// The user

static void set_paused(struct player *player, bool paused) {
    vsrm_use_pause(player->use, paused);
    player->paused = paused;
    player->origin_known = false;
    puts(paused ? "paused" : "resumed");
}

// Waits for so long, or until a command comes.
static void take_command(struct player *player, int milliseconds) {
    struct pollfd input = {player->input_ended ? -1 : 0, POLLIN, 0};
    char line[64];
    if (poll(&input, 1, milliseconds) <= 0) {
        return;
    }
    if (!fgets(line, sizeof line, stdin)) {
        player->input_ended = true;
        player->stopped = player->paused;
    } else if (!strcmp(line, "pause\n") || !strcmp(line, "resume\n")) {
        set_paused(player, line[0] == 'p');
    } else if (!strcmp(line, "quit\n")) {
        player->stopped = true;
    } else if (sscanf(line, "seek %lf", &player->seek_to) != 1) {
        fputs("the commands are pause, resume, seek SECONDS and quit\n", stderr);
    }
}

// Returns when rendering may go on, or false if it never will. The time spent here costs nothing.
static bool wait_until_allowed(struct player *player) {
    vsrm_use_status status;
    while (!player->stopped && vsrm_use_get_status(player->use, &status) == VSRM_OK) {
        if (status.state == VSRM_ENDED) {
            printf("stopped: %s\n", vsrm_reason_name(status.stop));
            player->exit_code = DENIED;
            break;
        }
        if (!status.stop && !player->paused) {
            if (player->waiting) {
                puts("the card is back");
            }
            player->waiting = false;
            return true;
        }
        if (status.stop && !player->waiting) {
            printf("insert the card (%s)\n", vsrm_reason_name(status.stop));
            player->waiting = true;
        }
        player->origin_known = false;
        take_command(player, POLL_MILLISECONDS);
    }
    player->stopped = true;
    return false;
}

// libavformat's input

// A demuxer takes any error for the end, so a pulled card is waited for in here.
static int read_content(void *opaque, uint8_t *buffer, int capacity) {
    struct player *player = opaque;
    size_t length;
    while (vsrm_use_read(player->use, buffer, capacity, &length) != VSRM_OK) {
        if (vsrm_error_reason() == VSRM_REASON_READ_FAILED) {
            player->exit_code = fail("cannot read", VSRM_FAILED);
            return AVERROR(EIO);
        }
        if (!wait_until_allowed(player)) {
            return AVERROR_EXIT;
        }
    }
    player->offset += length;
    return length ? (int)length : AVERROR_EOF;
}

static int64_t seek_content(void *opaque, int64_t offset, int whence) {
    struct player *player = opaque;
    if (whence & AVSEEK_SIZE) {
        return player->length;
    }
    whence &= ~AVSEEK_FORCE;
    offset += whence == SEEK_END ? player->length : whence == SEEK_CUR ? player->offset : 0;
    if (offset < 0 || vsrm_use_seek(player->use, offset) != VSRM_OK) {
        return AVERROR(EINVAL);
    }
    player->offset = offset;
    return offset;
}

// Rendering

// Waits until a packet is due. A real player would decode it and hand it to the sound card.
static void render(struct player *player, int64_t time) {
    while (wait_until_allowed(player) && player->seek_to < 0) {
        if (!player->origin_known) {
            player->origin = av_gettime_relative() - time;
            player->origin_known = true;
            printf("playing at %.1f s\n", (double)time / AV_TIME_BASE);
        }
        int64_t early = (player->origin + time - av_gettime_relative()) / 1000;
        take_command(player, (int)FFMAX(0, FFMIN(early, POLL_MILLISECONDS)));
        if (early <= POLL_MILLISECONDS) {
            return;
        }
    }
}

static void render_all(struct player *player, AVFormatContext *format, AVPacket *packet) {
    while (!player->stopped && av_read_frame(format, packet) >= 0) {
        AVRational unit = format->streams[packet->stream_index]->time_base;
        if (packet->pts != AV_NOPTS_VALUE) {
            render(player, av_rescale_q(packet->pts, unit, AV_TIME_BASE_Q));
        }
        av_packet_unref(packet);
        if (player->seek_to >= 0) {
            int64_t target = (int64_t)(FFMIN(player->seek_to, 1e9) * AV_TIME_BASE);
            if (av_seek_frame(format, -1, target, AVSEEK_FLAG_BACKWARD) < 0) {
                fputs("cannot seek there\n", stderr);
            }
            player->seek_to = -1;
            player->origin_known = false;
        }
    }
}

static void demux(struct player *player) {
    AVFormatContext *format = avformat_alloc_context();
    AVPacket *packet = av_packet_alloc();
    AVIOContext *input = avio_alloc_context(av_malloc(BUFFER_BYTES), BUFFER_BYTES, 0, player, read_content, NULL, seek_content);
    if (!format || !packet || !input) {
        abort();
    }
    format->pb = input;
    // Reading the headers is no rendering.
    vsrm_use_pause(player->use, true);
    if (avformat_open_input(&format, NULL, NULL, NULL) < 0 || avformat_find_stream_info(format, NULL) < 0) {
        fputs("libavformat cannot read the content\n", stderr);
        player->exit_code = FAILED;
    } else {
        printf("%s, %.1f s long\n", format->iformat->name, (double)format->duration / AV_TIME_BASE);
        vsrm_use_pause(player->use, false);
        render_all(player, format, packet);
    }
    av_packet_free(&packet);
    avformat_close_input(&format);
    av_freep(&input->buffer);
    avio_context_free(&input);
}

static int play(vsrm_agent *agent, const char *path) {
    struct player player = {.seek_to = -1};
    vsrm_result result = vsrm_agent_play(agent, path, "play", &player.use);
    if (result != VSRM_OK) {
        return fail(path, result);
    }
    vsrm_use_length(player.use, &player.length);
    demux(&player);

    uint64_t seconds;
    result = vsrm_use_finish(player.use, &seconds);
    if (result == VSRM_OK || result == VSRM_UNREACHABLE) {
        printf("%s %" PRIu64 " s\n", result == VSRM_OK ? "charged" : "the card will be charged", seconds);
    } else {
        player.exit_code = fail("cannot finish", result);
    }
    vsrm_use_free(player.use);
    return player.exit_code;
}

int main(int count, char **words) {
    bool is_play = count == 5 && !strcmp(words[3], "play");
    if (!is_play && (count < 5 || strcmp(words[3], "list"))) {
        fputs("usage: player DEVICE-FILE SOCKET list FILE... | play FILE\n", stderr);
        return USAGE;
    }
    // poll() must see all the input that has not been taken.
    setvbuf(stdin, NULL, _IONBF, 0);
    setvbuf(stdout, NULL, _IOLBF, 0);
    av_log_set_level(AV_LOG_ERROR);

    vsrm_device *device;
    vsrm_agent *agent = NULL;
    vsrm_options options = {0};
    vsrm_result result = vsrm_device_open(words[1], &device);
    if (result == VSRM_OK) {
        result = vsrm_agent_new(device, &options, &agent);
    }
    vsrm_device_free(device);
    if (result != VSRM_OK) {
        return fail(words[1], result);
    }
    // The device's own rights work without the card.
    result = vsrm_agent_connect(agent, words[2]);
    if (result != VSRM_OK) {
        fail("no card", result);
    }

    int exit_code = DONE;
    for (int index = 4; index < count; index++) {
        int code = is_play ? play(agent, words[index]) : list(agent, words[index]);
        exit_code = FFMAX(exit_code, code);
    }
    vsrm_agent_free(agent);
    return exit_code;
}
