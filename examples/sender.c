/* Sends one frame of counts to a pbmstream processor.
 *
 *   cc sender.c -o sender -lzmq
 *   ./sender tcp://127.0.0.1:5555 ROWS COLS N [DWELL_S] < counts.u8
 *
 * The input has one byte for each count, in the order acquired. A plain sender is not told what
 * arrived, so look at the processor's log.
 * Put your detector's read call in place of fread.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

static uint8_t header[256], *at;

/* The four msgpack forms that a header needs. A text must be under 32 bytes. */
static void map(int pairs) { *at++ = 0x80 | pairs; }
static void text(const char *s) { size_t n = strlen(s); *at++ = 0xa0 | n; memcpy(at, s, n); at += n; }
static void number(const char *key, uint32_t value) {
    text(key);
    *at++ = 0xce;
    for (int shift = 24; shift >= 0; shift -= 8) *at++ = value >> shift;
}
static void real(const char *key, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    text(key);
    *at++ = 0xcb;
    for (int shift = 56; shift >= 0; shift -= 8) *at++ = bits >> shift;
}

static void begin(const char *type, int more_pairs) {
    at = header;
    map(3 + more_pairs);
    number("version", 1);
    text("type"); text(type);
    text("stream"); text("c-detector");
}

static void check(int failed, const char *what) {
    if (failed) { fprintf(stderr, "sender: %s: %s\n", what, zmq_strerror(zmq_errno())); exit(1); }
}

int main(int argc, char **argv) {
    if (argc != 5 && argc != 6) {
        fprintf(stderr, "usage: sender ADDRESS ROWS COLS N [DWELL_S] < counts\n");
        return 2;
    }
    uint32_t rows = atoi(argv[2]), cols = atoi(argv[3]), n = atoi(argv[4]), row;
    size_t row_bytes = (size_t)cols * n;
    uint8_t *counts = malloc(row_bytes);
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_PUSH);
    check(!counts || !socket, "setting up");
    check(zmq_connect(socket, argv[1]) != 0, argv[1]);

    for (row = 0; row < rows && fread(counts, 1, row_bytes, stdin) == row_bytes; row++) {
        begin("rows", 4);
        number("frame", 0);
        number("row", row);
        text("dtype"); text("uint8");
        text("scan"); map(argc == 6 ? 4 : 3);
        number("rows", rows); number("cols", cols); number("subacquisitions", n);
        if (argc == 6) real("dwell_s", atof(argv[5]));
        check(zmq_send(socket, header, at - header, ZMQ_SNDMORE) < 0, "sending");
        check(zmq_send(socket, counts, row_bytes, 0) < 0, "sending");
    }
    begin("end", 0);
    check(zmq_send(socket, header, at - header, 0) < 0, "sending");

    zmq_close(socket);
    zmq_ctx_term(context); /* waits until everything has been sent */
    free(counts);
    if (row < rows) {
        fprintf(stderr, "sender: the input ended after %u rows\n", row);
        return 1;
    }
    if (getchar() != EOF) {
        fprintf(stderr, "sender: the input is longer than ROWS x COLS x N bytes, so the frame that "
                        "was sent is probably wrong: check the sizes, and use one byte per count\n");
        return 1;
    }
    return 0;
}
