// Every function of the C library, on the files and the daemon that tests/system/c_library.rs sets up.

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>
#include <vsrm.h>

#define CHECK(condition) \
    if (!(condition)) { \
        fprintf(stderr, "line %d: %s (%s)\n", __LINE__, #condition, vsrm_error_message()); \
        exit(1); \
    }
#define OK(call) CHECK((call) == VSRM_OK)
#define REFUSED(call) CHECK((call) == VSRM_BAD_ARGUMENT)

static uint8_t file[1 << 16];
static uint64_t now = 1893456000000;

static size_t load(const char *name) {
    FILE *stream = fopen(name, "rb");
    CHECK(stream);
    size_t length = fread(file, 1, sizeof file, stream);
    fclose(stream);
    return length;
}

static uint64_t clock_at(void *context) {
    return *(uint64_t *)context;
}

struct wire {
    int socket;
    int consumes_to_lose;
};

static int call(struct wire *wire, uint8_t kind, const uint8_t *body, size_t length, uint8_t *answer, size_t *got) {
    uint32_t size = htonl(length + 1);
    CHECK(write(wire->socket, &size, 4) == 4 && write(wire->socket, &kind, 1) == 1);
    CHECK(length == 0 || write(wire->socket, body, length) == (ssize_t)length);
    CHECK(recv(wire->socket, &size, 4, MSG_WAITALL) == 4 && recv(wire->socket, &kind, 1, 0) == 1);
    *got = ntohl(size) - 1;
    CHECK(recv(wire->socket, answer, *got, MSG_WAITALL) == (ssize_t)*got);
    return kind == 0 ? VSRM_IO_DONE : VSRM_IO_LOST;
}

static int transmit(void *context, const uint8_t *apdu, size_t length, uint8_t *response, size_t capacity, size_t *got) {
    struct wire *wire = context;
    CHECK(length <= 261 && capacity >= 258);
    int code = call(wire, 0, apdu, length, response, got);
    return apdu[1] == 0x46 && wire->consumes_to_lose-- > 0 ? VSRM_IO_LOST : code;
}

static int reset(void *context) {
    uint8_t atr[256];
    size_t length;
    return call(context, 1, NULL, 0, atr, &length);
}

static void bare_rules(void) {
    vsrm_esfs *esfs, *state;
    vsrm_esf esf;
    vsrm_grant *grant;
    vsrm_key key;
    uint64_t allowance;
    OK(vsrm_convert(file, load("once.xml"), &esfs));
    CHECK(vsrm_esfs_count(esfs) == 1);
    OK(vsrm_esfs_get(esfs, 0, &esf));
    REFUSED(vsrm_esfs_get(esfs, 1, &esf));
    CHECK(!strcmp(esf.id, "once"));

    const char *identities[] = {"IMSI:1"};
    vsrm_request request = {.content_id = "cid:a", .action = "play", .time = 1893456000};
    CHECK(vsrm_decide(esf.bytes, esf.length, &request, &grant) == VSRM_DENIED && !grant);
    request.identities = identities;
    request.identity_count = 1;
    OK(vsrm_decide(esf.bytes, esf.length, &request, &grant));
    vsrm_esfs_free(esfs);
    OK(vsrm_grant_terms(grant, &key, &allowance));
    CHECK(allowance == 60 && key.length == 16 && key.bytes[15] == 15);
    vsrm_key_wipe(&key);
    CHECK(key.length == 0 && key.bytes[15] == 0);
    OK(vsrm_grant_charge(grant, 20, &state));
    vsrm_grant_free(grant);
    OK(vsrm_esfs_get(state, 0, &esf));
    CHECK(strstr(esf.terms, "0 of 1 plays left, 40 s of 1 min left"));
    CHECK(vsrm_decide(esf.bytes, esf.length, &request, &grant) == VSRM_DENIED);
    CHECK(strstr(vsrm_error_message(), "no uses are left"));
    CHECK(vsrm_decide(esf.bytes, esf.length - 1, &request, &grant) == VSRM_BAD_INPUT);
    vsrm_esfs_free(state);
    CHECK(vsrm_convert((const uint8_t *)"<", 1, &esfs) == VSRM_BAD_INPUT && !esfs);
}

static void has(vsrm_agent *agent, uint32_t place, const char *terms) {
    vsrm_esfs *esfs;
    vsrm_esf esf;
    OK(vsrm_agent_list(agent, &esfs));
    CHECK(vsrm_esfs_count(esfs) == 1);
    OK(vsrm_esfs_get(esfs, 0, &esf));
    CHECK(esf.place == place && esf.usable && esf.verified && strstr(esf.terms, terms));
    vsrm_esfs_free(esfs);
}

static void metering(vsrm_agent *agent) {
    vsrm_use *use;
    vsrm_key key;
    uint64_t number;
    size_t length;
    OK(vsrm_agent_begin(agent, "cid:a", "play", &use));
    OK(vsrm_use_key(use, &key));
    CHECK(key.length == 16);
    CHECK(vsrm_agent_remove(agent, "song") == VSRM_LOCKED);
    REFUSED(vsrm_use_read(use, file, 1, &length));
    now += 10000;
    OK(vsrm_use_pause(use, true));
    now += 500000;
    OK(vsrm_use_pause(use, false));
    now -= 3000;
    OK(vsrm_use_checkpoint(use));
    OK(vsrm_use_remaining(use, &number));
    CHECK(number == 45000);
    OK(vsrm_use_finish(use, &number));
    CHECK(number == 10);
    REFUSED(vsrm_use_checkpoint(use));
    vsrm_use_free(use);
    has(agent, VSRM_CARD, "3 of 5 plays left, 45 s of");
}

static void nulls(vsrm_device *device, vsrm_agent *agent) {
    vsrm_esfs *esfs;
    vsrm_agent *other;
    vsrm_grant *grant;
    vsrm_use *use;
    vsrm_key key;
    vsrm_transport empty = {0};
    uint64_t number;
    REFUSED(vsrm_convert(NULL, 0, &esfs));
    REFUSED(vsrm_convert(file, 1, NULL));
    REFUSED(vsrm_decide(file, 1, NULL, &grant));
    REFUSED(vsrm_grant_terms(NULL, &key, &number));
    REFUSED(vsrm_device_set_names(device, NULL, 1, NULL, 0));
    REFUSED(vsrm_device_accept_crl(device, NULL));
    REFUSED(vsrm_agent_new(device, NULL, &other));
    REFUSED(vsrm_agent_connect(NULL, "a.sock"));
    REFUSED(vsrm_agent_connect_with(agent, &empty));
    REFUSED(vsrm_agent_consume(agent, "cid:a", "play", 0, NULL, &number));
    REFUSED(vsrm_agent_consume(agent, "\xff", "play", 0, &key, &number));
    REFUSED(vsrm_agent_begin(agent, "cid:a", "dance", &use));
    REFUSED(vsrm_agent_move(agent, "song", 0));
    REFUSED(vsrm_use_finish(NULL, &number));
    CHECK(!strcmp(vsrm_error_message(), "use is null"));
    vsrm_use_free(NULL);
    vsrm_key_wipe(NULL);
}

int main(void) {
    bare_rules();

    struct wire wire = {socket(AF_UNIX, SOCK_STREAM, 0), 1};
    struct sockaddr_un address = {AF_UNIX, "home/vsrm.sock"};
    CHECK(connect(wire.socket, (struct sockaddr *)&address, sizeof address) == 0);
    vsrm_transport transport = {&wire, transmit, reset, false};
    vsrm_options options = {clock_at, &now, 0, true};
    vsrm_device *device;
    vsrm_agent *agent;
    vsrm_esfs *esfs;
    vsrm_key key;
    uint64_t rendered;
    CHECK(vsrm_device_open("nowhere.db", &device) == VSRM_FAILED);
    OK(vsrm_device_open("home/devices/default.db", &device));
    OK(vsrm_device_set_names(device, NULL, 0, NULL, 0));
    OK(vsrm_agent_new(device, &options, &agent));
    CHECK(vsrm_agent_connect(agent, "./nowhere.sock") == VSRM_UNREACHABLE);
    OK(vsrm_agent_connect_with(agent, &transport));
    OK(vsrm_agent_convert(agent, file, load("song.ro"), &esfs));
    vsrm_esfs_free(esfs);
    OK(vsrm_agent_install(agent, file, load("song.ro"), VSRM_CARD));
    CHECK(vsrm_agent_install(agent, file, load("song.ro"), VSRM_CARD) == VSRM_DENIED);
    nulls(device, agent);
    vsrm_device_free(device);

    // The first answer is lost, and the use is still charged once.
    OK(vsrm_agent_consume(agent, "cid:a", "play", 5, &key, &rendered));
    CHECK(rendered == 5 && wire.consumes_to_lose < 0);
    has(agent, VSRM_CARD, "4 of 5 plays left, 55 s of");
    metering(agent);
    OK(vsrm_agent_move(agent, "song", VSRM_DEVICE));
    has(agent, VSRM_DEVICE, "3 of 5 plays left");

    vsrm_use *use;
    size_t length;
    OK(vsrm_agent_play(agent, "song.odf", "play", &use));
    vsrm_agent_free(agent);
    OK(vsrm_use_seek(use, 3));
    OK(vsrm_use_read(use, file, 5, &length));
    CHECK(length == 5 && !memcmp(file, "la di", 5));
    now += 100000;
    CHECK(vsrm_use_read(use, file, 5, &length) == VSRM_DENIED && length == 0);
    vsrm_use_free(use);
    close(wire.socket);
    puts("all is well");
}
