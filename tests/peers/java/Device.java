import java.io.IOException;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Comparator;
import java.util.HexFormat;
import java.util.List;

/** The four verbs. Each first settles what is open with the card that is in the reader. */
final class Device {
    record Rendering(byte[] key, long seconds) {
        String line() {
            String hex = key.length == 0 ? "-" : HexFormat.of().formatHex(key);
            return hex + " " + seconds;
        }
    }

    /** An ESF that allows a use. Handles count from 1, so 0 stands for the device's own. */
    private record Offer(long handle, boolean busy, Esf esf, Rules.Grant grant) {}

    private static final long OWN = 0;

    private final Journal journal;
    private final Card card;
    private final boolean paysTwice;

    Device(Journal journal, Card card, boolean paysTwice) {
        this.journal = journal;
        this.card = card;
        this.paysTwice = paysTwice;
    }

    /** Returns null if the rights deny the use. */
    Rendering use(Rules.Use use) throws IOException {
        // Why a use that finds nothing to pay with has failed, and was not denied.
        IOException obstacle = null;
        List<Offer> onCard = List.of();
        try {
            boolean needsCard = ownOffers(use).isEmpty();
            meet(needsCard ? Card.PATIENCE : Duration.ZERO);
            onCard = cardOffers(use);
        } catch (IOException unreachable) {
            obstacle = unreachable;
        }
        // Only now, since settling may have enabled or deleted the device's own rights.
        List<Offer> offers = ownOffers(use);
        offers.addAll(onCard);
        offers.sort(Comparator.comparing(Offer::grant, Rules.BEST_FIRST));
        for (Offer offer : offers) {
            if (offer.handle() == OWN) {
                long seconds = Rules.charge(offer.grant(), use);
                journal.save();
                return new Rendering(offer.esf().keys.get(use.content()), seconds);
            }
            if (offer.busy()) {
                obstacle = new IOException("the rights are locked or being moved");
                continue;
            }
            Card.Answer answer = consume(offer.handle(), use);
            if (answer.ok()) {
                return rendering(answer.read(), use);
            }
            // Another device may have got there since the LIST.
            if (answer.status() == Card.LOCKED || answer.status() == Card.MOVING) {
                obstacle = answer.refusal();
            } else if (!denies(answer.status())) {
                throw answer.refusal();
            }
        }
        if (obstacle != null) {
            throw obstacle;
        }
        return null;
    }

    void recover() throws IOException {
        if (!journal.notes.isEmpty()) {
            meet(Card.PATIENCE);
        }
    }

    void take(String rightsId) throws IOException {
        meet(Card.PATIENCE);
        if (journal.held.containsKey(rightsId)) {
            throw new IOException("the device already holds rights of this id");
        }
        Journal.Note note = journal.begin(Journal.Stage.TAKING, card.id(), rightsId);
        byte[] request = new Bytes.Writer().number(8, note.operation()).text(2, rightsId).done();
        Card.Answer answer = card.send(Card.MOVE_OUT, 0, request);
        if (!answer.ok()) {
            refused(note, answer);
            throw answer.refusal();
        }
        Card.Answer confirmation = card.send(Card.CONFIRM, 0, request);
        Journal.Rights rights;
        try {
            rights = received(answer, confirmation);
        } catch (IOException | IllegalArgumentException doubtful) {
            settle(note);
            throw doubtful;
        }
        Journal.Note taken = note.taken();
        journal.held.put(rightsId, rights);
        journal.notes.remove(note);
        journal.notes.add(taken);
        journal.save();
        settle(taken);
    }

    void give(String rightsId) throws IOException {
        meet(Card.PATIENCE);
        if (!journal.enabled(rightsId)) {
            throw new IOException("the device has no such rights to give");
        }
        byte[] issuer = journal.held.get(rightsId).issuer();
        Card.Answer answer = moveIn(rightsId, issuer);
        // Keeping the issuer is an optional part of a card.
        if (answer.status() == Card.WRONG_P1 && issuer.length > 0 && journal.enabled(rightsId)) {
            answer = moveIn(rightsId, new byte[0]);
        }
        if (journal.held.containsKey(rightsId)) {
            throw answer.refusal();
        }
    }

    private List<Offer> ownOffers(Rules.Use use) {
        List<Offer> offers = new ArrayList<>();
        journal.held.forEach((id, rights) -> {
            for (Esf esf : rights.esfs()) {
                Rules.Grant grant = Rules.decide(esf, use);
                if (grant != null && journal.enabled(id)) {
                    offers.add(new Offer(OWN, false, esf, grant));
                }
            }
        });
        return offers;
    }

    private List<Offer> cardOffers(Rules.Use use) throws IOException {
        List<Offer> offers = new ArrayList<>();
        long handle = 0;
        boolean more = true;
        while (more) {
            byte[] request = new Bytes.Writer().number(4, handle).number(1, 0).text(2, use.content()).done();
            Bytes.Reader page = card.send(Card.LIST, 1, request).read();
            more = page.u8() != 0;
            for (int left = page.u8(); left > 0; left--) {
                handle = page.number(4);
                page.u8(); // verified
                boolean busy = page.u8() != 0;
                if (busy) {
                    page.bytes(28); // the holder and its operation
                }
                Esf esf = new Esf(page);
                Rules.Grant grant = Rules.decide(esf, use);
                if (grant != null) {
                    offers.add(new Offer(handle, busy, esf, grant));
                }
            }
        }
        return offers;
    }

    private Card.Answer consume(long handle, Rules.Use use) throws IOException {
        Journal.Note note = journal.begin(Journal.Stage.PAYING, card.id(), "");
        Card.Answer answer = null;
        if (paysTwice) {
            try {
                answer = card.sendOnce(Card.CONSUME, 0, consumeRequest(note, handle, use));
            } catch (Card.Lost lost) {
                // The deliberate fault: the first CONSUME may have been charged.
                journal.end(note);
                note = journal.begin(Journal.Stage.PAYING, card.id(), "");
            }
        }
        if (answer == null) {
            answer = card.send(Card.CONSUME, 0, consumeRequest(note, handle, use));
        }
        if (answer.ok()) {
            journal.end(note);
        } else if (refused(note, answer)) {
            // It was charged after all, so no other rights may pay for this use.
            throw answer.refusal();
        }
        return answer;
    }

    private static byte[] consumeRequest(Journal.Note note, long handle, Rules.Use use) {
        return new Bytes.Writer()
                .number(8, note.operation())
                .number(4, handle)
                .number(1, use.action())
                .number(8, use.time())
                .number(4, use.seconds())
                .text(2, use.content())
                .number(1, 0) // no identities
                .number(1, 0) // no systems
                .done();
    }

    private static Rendering rendering(Bytes.Reader answer, Rules.Use use) {
        int bits = answer.u8();
        byte[] key = answer.bytes((bits + 7) / 8);
        long allowance = answer.number(8);
        boolean cutShort = Long.compareUnsigned(allowance, use.seconds()) < 0;
        return new Rendering(key, cutShort ? allowance : use.seconds());
    }

    private static boolean denies(int status) {
        return status == Card.NO_SUCH_RIGHTS || (status >= 0x9801 && status <= 0x9871);
    }

    /** The rights in MOVE OUT's answer, if the card's digest agrees with what arrived. */
    private static Journal.Rights received(Card.Answer moved, Card.Answer confirmation) throws IOException {
        byte[] issuer = new byte[0];
        if (confirmation.status() != Card.UNKNOWN_INSTRUCTION) {
            Bytes.Reader in = confirmation.read();
            byte[] digest = in.bytes(20);
            if (in.u8() != 0) {
                issuer = in.bytes(20);
            }
            byte[] covered = new Bytes.Writer().bytes(moved.data()).bytes(issuer).done();
            if (!Arrays.equals(digest, sha1(covered))) {
                throw new IOException("the rights were altered on their way");
            }
        }
        Bytes.Reader in = moved.read();
        boolean verified = in.u8() != 0;
        return new Journal.Rights(verified, issuer, Esf.readAll(in.rest()));
    }

    private Card.Answer moveIn(String rightsId, byte[] issuer) throws IOException {
        Journal.Rights rights = journal.held.get(rightsId);
        Journal.Note note = journal.begin(Journal.Stage.GIVING, card.id(), rightsId);
        int p1 = (rights.verified() ? 1 : 0) | (issuer.length > 0 ? 2 : 0);
        byte[] esfs = Esf.writeAll(rights.esfs());
        byte[] request = new Bytes.Writer().number(8, note.operation()).bytes(issuer).bytes(esfs).done();
        Card.Answer answer = card.send(Card.MOVE_IN, p1, request);
        if (answer.ok()) {
            journal.held.remove(rightsId);
            journal.end(note);
        } else {
            refused(note, answer);
        }
        return answer;
    }

    /** Connects, and settles this card's notes. Another card would call their operations unknown. */
    private void meet(Duration patience) throws IOException {
        card.connect(patience);
        for (Journal.Note note : List.copyOf(journal.notes)) {
            if (Arrays.equals(note.card(), card.id())) {
                settle(note);
            }
        }
    }

    /** Ends the note of a refused command, and says whether its operation has happened all the same. */
    private boolean refused(Journal.Note note, Card.Answer answer) throws IOException {
        if (answer.repeated() || answer.status() == Card.STORE_FAILED) {
            return settle(note);
        }
        journal.end(note);
        return false;
    }

    /** Ends a note, and says whether its operation has happened. */
    private boolean settle(Journal.Note note) throws IOException {
        Journal.Stage stage = note.stage();
        boolean done = stage == Journal.Stage.TAKEN || fence(note);
        if (stage == Journal.Stage.TAKEN) {
            closeMove(Card.MOVE_COMMIT, note);
        } else if (stage == Journal.Stage.TAKING && done) {
            closeMove(Card.MOVE_ABORT, note);
        } else if (stage == Journal.Stage.GIVING && done) {
            journal.held.remove(note.rightsId());
        }
        journal.end(note);
        return done;
    }

    /** Says whether the operation has happened. If it has not, it now never will. */
    private boolean fence(Journal.Note note) throws IOException {
        byte[] request = new Bytes.Writer().number(8, note.operation()).done();
        int outcome = card.send(Card.OUTCOME, 1, request).read().u8();
        if (outcome != 1 && outcome != 2) {
            throw new IOException("the card did not fence the operation");
        }
        return outcome == 1;
    }

    private void closeMove(int ins, Journal.Note note) throws IOException {
        byte[] request = new Bytes.Writer()
                .number(8, note.closing())
                .number(8, note.operation())
                .text(2, note.rightsId())
                .done();
        Card.Answer answer = card.send(ins, 0, request);
        // If the card no longer has the move, no later try could end it either.
        boolean gone = answer.status() == Card.NOT_HOLDER || answer.status() == Card.NO_SUCH_RIGHTS;
        if (!answer.ok() && !gone) {
            throw answer.refusal();
        }
    }

    private static byte[] sha1(byte[] data) {
        try {
            return MessageDigest.getInstance("SHA-1").digest(data);
        } catch (NoSuchAlgorithmException impossible) {
            throw new IllegalStateException(impossible);
        }
    }
}
