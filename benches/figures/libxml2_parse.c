/* Prints the seconds that libxml2 takes to parse all the given files once, from memory, over 50 ms of doing so. */
#include <libxml/parser.h>
#include <stdio.h>
#include <time.h>

enum { MAX_FILES = 128, MAX_BYTES = 65536 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **names) {
    static char texts[MAX_FILES][MAX_BYTES];
    int lengths[MAX_FILES];
    if (count > MAX_FILES) return 1;
    for (int i = 1; i < count; i++) {
        FILE *file = fopen(names[i], "rb");
        if (!file) return 1;
        lengths[i] = fread(texts[i], 1, MAX_BYTES, file);
        fclose(file);
    }
    xmlInitParser();
    double started = now(), rounds = 0;
    for (; now() - started < 0.05; rounds++) {
        for (int i = 1; i < count; i++) {
            xmlDocPtr document = xmlReadMemory(texts[i], lengths[i], NULL, NULL, XML_PARSE_NONET);
            if (!document) return 1;
            xmlFreeDoc(document);
        }
    }
    printf("%.9f\n", (now() - started) / rounds);
    return 0;
}
