// vsrm: a DRM agent for the virtual Secure Removable Media card.
//
// Results. A function that can fail returns a vsrm_result, and vsrm_error_message() then says why. A null
// pointer is VSRM_BAD_ARGUMENT, and no panic gets out. On failure a handle that was to be returned is null.
//
// Ownership. Each handle is yours until you pass it to its _free function, which takes null. Handles keep alive
// what they need, so they may be freed in any order. Pointers that a handle gives out last as long as it does.
// What you pass in is not kept, except the context of a callback. Text is UTF-8 and ends in a zero byte.
//
// Keys. The library wipes the keys that it holds as it frees them. A vsrm_key is yours: call vsrm_key_wipe().
//
// Threads. Any thread may use any handle. Calls on one agent take turns; a vsrm_use needs one caller at a time.
// A callback must not call the library.


#ifndef VSRM_H
#define VSRM_H

// Made by cbindgen from srm-ffi/src. `VSRM_REWRITE=1 cargo test -p srm-ffi` makes it anew.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// On the card.
#define VSRM_CARD 1

// On the device.
#define VSRM_DEVICE 2

// Stands for no limit on rendering.
#define VSRM_UNLIMITED 18446744073709551615ull

// A callback's answer: done.
#define VSRM_IO_DONE 0

// A callback's answer: the card is not in the reader.
#define VSRM_IO_NO_CARD 1

// A callback's answer: no response came. The command may have run; the library finds out.
#define VSRM_IO_LOST 2

// How a call ended. Later versions may add values; take those for failures.
typedef enum vsrm_result {
    // Done.
    VSRM_OK = 0,
    // The rights do not allow it, or there are none. Nothing has failed.
    VSRM_DENIED = 1,
    // A document, a key or a certificate is malformed or fails verification.
    VSRM_BAD_INPUT = 2,
    // A pointer is null, or a value is out of range.
    VSRM_BAD_ARGUMENT = 3,
    // Another use has the rights or the agent. A later try may succeed.
    VSRM_LOCKED = 4,
    // The card is out of reach. The next connection settles what is left open.
    VSRM_UNREACHABLE = 5,
    // The store, the card or the handshake failed.
    VSRM_FAILED = 6,
    // A fault in the library. Free the handles that the call was given.
    VSRM_INTERNAL = 7,
} vsrm_result;

// A DRM agent on one device, with at most one card.
typedef struct vsrm_agent vsrm_agent;

// A device: its key, its own rights and its journal, in one file that several processes may share.
typedef struct vsrm_device vsrm_device;

// A list of ESFs.
typedef struct vsrm_esfs vsrm_esfs;

// A use that an ESF allows.
typedef struct vsrm_grant vsrm_grant;

// A use under way. Until it is finished, other calls on its agent give VSRM_LOCKED.
typedef struct vsrm_use vsrm_use;

// How an agent behaves. All zeros is valid.
typedef struct vsrm_options {
    // DRM time in milliseconds since 1970, or null for the system's clock. With your own, time is charged only
    // within calls: at a read, a checkpoint and the finish.
    uint64_t (*clock)(void *context);
    // Goes to `clock`. It must last until the agent and its use are freed.
    void *clock_context;
    // How long to wait for rights that another use has locked.
    uint32_t lock_wait_milliseconds;
    // Refuses an open card, which gets keys in the clear.
    bool require_secure;
} vsrm_options;

// Your own path to a card. During a use on the system's clock, a thread of the library calls it too; never two
// at once.
typedef struct vsrm_transport {
    // Goes to each callback. It must last until the agent and its use are freed, or the agent connects anew.
    void *context;
    // Sends one APDU, once, and stores the response with its status word. Returns a VSRM_IO_ value.
    int (*transmit)(void *context,
                    const uint8_t *apdu,
                    size_t apdu_length,
                    uint8_t *response,
                    size_t capacity,
                    size_t *response_length);
    // Gets back to a freshly reset card after a failure. Returns a VSRM_IO_ value.
    int (*reset)(void *context);
    // Whether extended APDUs get through.
    bool extended_apdus;
} vsrm_transport;

// A content key.
typedef struct vsrm_key {
    // In bytes; zero if the rights carry no key.
    size_t length;
    // The key, and zeros after it.
    uint8_t bytes[32];
} vsrm_key;

// One ESF of a list. Its pointers last as long as the list.
typedef struct vsrm_esf {
    // The ESF. One from a conversion has its keys, and one from a listing has none.
    const uint8_t *bytes;
    // Of `bytes`.
    size_t length;
    // The rights id. Several ESFs may share one.
    const char *id;
    // What is left, for people: a line for each action.
    const char *terms;
    // What a conversion withheld or approximated, a line each.
    const char *warnings;
    // VSRM_CARD or VSRM_DEVICE; zero after a conversion.
    uint32_t place;
    // Whether the issuer's protection was checked.
    bool verified;
    // False while it is locked or moving.
    bool usable;
} vsrm_esf;

// What a device wants to do. Start from zeros.
typedef struct vsrm_request {
    // The content's id.
    const char *content_id;
    // "play", "display", "execute", "print", "export-move" or "export-copy".
    const char *action;
    // DRM time, in seconds since 1970.
    int64_t time;
    // The user's identities, such as "IMSI:001010123456789".
    const char *const *identities;
    // Of `identities`.
    size_t identity_count;
    // The systems that the content may go to.
    const char *const *systems;
    // Of `systems`.
    size_t system_count;
} vsrm_request;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Makes an agent with the device's own rights, and no card yet.
enum vsrm_result vsrm_agent_new(const struct vsrm_device *device,
                                const struct vsrm_options *options,
                                struct vsrm_agent **agent);

// Authenticates the card at a socket's path or HOST:PORT, and settles what the device left open with it.
enum vsrm_result vsrm_agent_connect(const struct vsrm_agent *agent, const char *address);

// The same over your own transport, whose card must be powered.
enum vsrm_result vsrm_agent_connect_with(const struct vsrm_agent *agent,
                                         const struct vsrm_transport *transport);

// Like vsrm_convert(), and opens rights that are protected for this device.
enum vsrm_result vsrm_agent_convert(const struct vsrm_agent *agent,
                                    const uint8_t *document,
                                    size_t length,
                                    struct vsrm_esfs **esfs);

// Converts a rights document and stores its rights at VSRM_CARD or VSRM_DEVICE. If one object of several is
// refused, the others are stored all the same.
enum vsrm_result vsrm_agent_install(const struct vsrm_agent *agent,
                                    const uint8_t *document,
                                    size_t length,
                                    uint32_t to);

// The rights on the card, if there is one, and then those on the device.
enum vsrm_result vsrm_agent_list(const struct vsrm_agent *agent, struct vsrm_esfs **esfs);

// One whole use of up to `seconds`, decided and charged in one step. `rendered` gets the seconds that were paid for.
enum vsrm_result vsrm_agent_consume(const struct vsrm_agent *agent,
                                    const char *content_id,
                                    const char *action,
                                    uint32_t seconds,
                                    struct vsrm_key *key,
                                    uint64_t *rendered);

// Moves rights with their state to VSRM_CARD or VSRM_DEVICE.
enum vsrm_result vsrm_agent_move(const struct vsrm_agent *agent, const char *rights_id, uint32_t to);

// Deletes rights from the card and the device.
enum vsrm_result vsrm_agent_remove(const struct vsrm_agent *agent, const char *rights_id);

// Frees an agent. A use that is under way goes on.
void vsrm_agent_free(struct vsrm_agent *agent);

// Why this thread's last failed call failed. The text lasts until its next one fails.
const char *vsrm_error_message(void);

// Makes a device in a new file. Its key, its certificates and the anchors that it trusts are PEM text.
enum vsrm_result vsrm_device_create(const char *path,
                                    const char *key,
                                    const char *certificates,
                                    const char *anchors,
                                    struct vsrm_device **device);

// Makes a device that nobody has certified, in a new file. It can use open cards only.
enum vsrm_result vsrm_device_create_uncertified(const char *path, struct vsrm_device **device);

// Opens a device's file, such as devices/default.db in a home.
enum vsrm_result vsrm_device_open(const char *path, struct vsrm_device **device);

// Stores revocation lists, given as PEM text, for agents that are made later.
enum vsrm_result vsrm_device_accept_crl(const struct vsrm_device *device, const char *crl);

// Stores the user's identities and the target systems, for agents that are made later.
enum vsrm_result vsrm_device_set_names(const struct vsrm_device *device,
                                       const char *const *identities,
                                       size_t identity_count,
                                       const char *const *systems,
                                       size_t system_count);

// Closes a device.
void vsrm_device_free(struct vsrm_device *device);

// Converts a rights document whose keys are in the clear. For protected rights, see vsrm_agent_convert().
enum vsrm_result vsrm_convert(const uint8_t *document, size_t length, struct vsrm_esfs **esfs);

// How many ESFs the list has; zero for null.
size_t vsrm_esfs_count(const struct vsrm_esfs *esfs);

// The ESF at `index`, from 0.
enum vsrm_result vsrm_esfs_get(const struct vsrm_esfs *esfs, size_t index, struct vsrm_esf *esf);

// Frees a list.
void vsrm_esfs_free(struct vsrm_esfs *esfs);

// Decides whether an ESF allows a use. VSRM_DENIED comes with the constraint that stands in the way.
enum vsrm_result vsrm_decide(const uint8_t *esf,
                             size_t length,
                             const struct vsrm_request *request,
                             struct vsrm_grant **grant);

// The content's key, and the seconds that rendering may last or VSRM_UNLIMITED.
enum vsrm_result vsrm_grant_terms(const struct vsrm_grant *grant, struct vsrm_key *key, uint64_t *allowance);

// The ESF after `seconds` of rendering in all, as a list of one. Store it with 0 before you use the key, and again
// as time passes: each call starts from the ESF that was decided on, so nothing is charged twice.
enum vsrm_result vsrm_grant_charge(const struct vsrm_grant *grant,
                                   uint64_t seconds,
                                   struct vsrm_esfs **state);

// Frees a grant.
void vsrm_grant_free(struct vsrm_grant *grant);

// Overwrites a key in a way that the compiler cannot leave out. It takes null.
void vsrm_key_wipe(struct vsrm_key *key);

// Begins a metered use. Counts are charged now, and rendering time as it passes.
enum vsrm_result vsrm_agent_begin(const struct vsrm_agent *agent,
                                  const char *content_id,
                                  const char *action,
                                  struct vsrm_use **handle);

// Begins a metered use of the DCF file at `path`, for vsrm_use_read().
enum vsrm_result vsrm_agent_play(const struct vsrm_agent *agent,
                                 const char *path,
                                 const char *action,
                                 struct vsrm_use **handle);

// The key of the rights that pay.
enum vsrm_result vsrm_use_key(struct vsrm_use *handle, struct vsrm_key *key);

// The milliseconds that rendering may go on from now, or VSRM_UNLIMITED. At zero it must stop.
enum vsrm_result vsrm_use_remaining(struct vsrm_use *handle, uint64_t *milliseconds);

// Stops the meter, or starts it again.
enum vsrm_result vsrm_use_pause(struct vsrm_use *handle, bool paused);

// Charges the rendering time so far.
enum vsrm_result vsrm_use_checkpoint(struct vsrm_use *handle);

// Reads up to `capacity` bytes of decrypted content; `length` gets 0 at its end. It pays for the time so far first,
// and gives VSRM_DENIED once the rights have run out.
enum vsrm_result vsrm_use_read(struct vsrm_use *handle,
                               uint8_t *buffer,
                               size_t capacity,
                               size_t *length);

// Has the next read start at this byte of the content.
enum vsrm_result vsrm_use_seek(struct vsrm_use *handle, uint64_t offset);

// Charges the rest and frees the rights; `rendered` gets the seconds charged. If the card has gone, the next
// connection pays. The handle must still be freed.
enum vsrm_result vsrm_use_finish(struct vsrm_use *handle, uint64_t *rendered);

// Frees a use. One that is not finished is finished first, and an error in that is lost.
void vsrm_use_free(struct vsrm_use *handle);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* VSRM_H */
