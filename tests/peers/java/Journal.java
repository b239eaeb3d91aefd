import java.io.FileOutputStream;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.security.SecureRandom;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;

/** All that the device remembers. It is one file, so that rights and notes change in one write. */
final class Journal {
    private static final String FILE = "journal";
    private static final SecureRandom RANDOM = new SecureRandom();

    enum Stage { PAYING, TAKING, TAKEN, GIVING }

    /**
     * An operation that is open with one card. {@code closing} is the id for the MOVE COMMIT or
     * MOVE ABORT: it is chosen beforehand, so that every try sends the very same command.
     */
    record Note(Stage stage, byte[] card, String rightsId, long operation, long closing) {
        Note taken() {
            return new Note(Stage.TAKEN, card, rightsId, operation, closing);
        }
    }

    /** {@code issuer} is empty if the card named none. */
    record Rights(boolean verified, byte[] issuer, List<Esf> esfs) {}

    private final Path file;
    final byte[] device;
    final Map<String, Rights> held = new LinkedHashMap<>();
    final List<Note> notes = new ArrayList<>();

    private Journal(Path file, byte[] device) {
        this.file = file;
        this.device = device;
    }

    static void wipe(Path folder) throws IOException {
        Files.deleteIfExists(folder.resolve(FILE));
    }

    static Journal open(Path folder) throws IOException {
        Files.createDirectories(folder);
        Path file = folder.resolve(FILE);
        if (!Files.exists(file)) {
            // The id is saved with the first note, before the card keeps anything under it.
            byte[] device = new byte[20];
            RANDOM.nextBytes(device);
            return new Journal(file, device);
        }
        Bytes.Reader in = new Bytes.Reader(Files.readAllBytes(file));
        Journal journal = new Journal(file, in.bytes(20));
        for (long left = in.number(4); left > 0; left--) {
            String id = in.text(2);
            journal.held.put(id, new Rights(in.u8() != 0, in.block(1), Esf.readAll(in.block(4))));
        }
        for (long left = in.number(4); left > 0; left--) {
            Stage stage = Stage.valueOf(in.text(1));
            journal.notes.add(new Note(stage, in.bytes(16), in.text(2), in.number(8), in.number(8)));
        }
        return journal;
    }

    /** Rights that are on their way to a card are disabled by the note that says so. */
    boolean enabled(String rightsId) {
        boolean leaving = notes.stream()
                .anyMatch(note -> note.stage() == Stage.GIVING && note.rightsId().equals(rightsId));
        return held.containsKey(rightsId) && !leaving;
    }

    Note begin(Stage stage, byte[] card, String rightsId) throws IOException {
        Note note = new Note(stage, card, rightsId, RANDOM.nextLong(), RANDOM.nextLong());
        notes.add(note);
        save();
        return note;
    }

    /** Drops the note, in one write with whatever else has changed. */
    void end(Note note) throws IOException {
        notes.remove(note);
        save();
    }

    void save() throws IOException {
        Bytes.Writer out = new Bytes.Writer().bytes(device);
        out.number(4, held.size());
        held.forEach((id, rights) -> {
            out.text(2, id);
            out.number(1, rights.verified() ? 1 : 0);
            out.block(1, rights.issuer());
            out.block(4, Esf.writeAll(rights.esfs()));
        });
        out.number(4, notes.size());
        for (Note note : notes) {
            out.text(1, note.stage().name());
            out.bytes(note.card());
            out.text(2, note.rightsId());
            out.number(8, note.operation());
            out.number(8, note.closing());
        }
        // A kill at any point leaves the old file or the new one.
        Path draft = file.resolveSibling(FILE + ".new");
        try (FileOutputStream stream = new FileOutputStream(draft.toFile())) {
            stream.write(out.done());
            stream.getFD().sync();
        }
        Files.move(draft, file, StandardCopyOption.ATOMIC_MOVE);
    }
}
