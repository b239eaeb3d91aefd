// For each line of input, prints the seconds that one use takes, over 50 ms of them.

#include <stdio.h>
#include <time.h>
#include <vsrm.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(void) {
    vsrm_device *device;
    vsrm_agent *agent;
    vsrm_options options = {0};
    vsrm_key key;
    uint64_t rendered;
    if (vsrm_device_open("devices/default.db", &device) || vsrm_agent_new(device, &options, &agent) ||
        vsrm_agent_connect(agent, "vsrm.sock")) {
        return 1;
    }
    while (getchar() != EOF) {
        double started = now();
        int calls = 0;
        for (; now() - started < 0.05; calls++) {
            if (vsrm_agent_consume(agent, "cid:a", "play", 0, &key, &rendered)) {
                return 1;
            }
        }
        printf("%.9f\n", (now() - started) / calls);
        fflush(stdout);
    }
    return 0;
}
