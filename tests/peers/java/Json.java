import java.math.BigDecimal;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;

/** Reads JSON into Map, List, String, BigDecimal, Boolean and null. */
final class Json {
    private final String text;
    private int position;

    private Json(String text) {
        this.text = text;
    }

    static Object parse(String text) {
        Json json = new Json(text);
        Object value = json.value();
        if (!text.substring(json.position).isBlank()) {
            throw json.malformed();
        }
        return value;
    }

    private Object value() {
        if (accept("{")) {
            return object();
        }
        if (accept("[")) {
            return array();
        }
        if (accept("\"")) {
            return string();
        }
        if (accept("true")) {
            return true;
        }
        if (accept("false")) {
            return false;
        }
        return accept("null") ? null : number();
    }

    private Map<String, Object> object() {
        Map<String, Object> fields = new HashMap<>();
        if (accept("}")) {
            return fields;
        }
        do {
            expect("\"");
            String name = string();
            expect(":");
            fields.put(name, value());
        } while (accept(","));
        expect("}");
        return fields;
    }

    private List<Object> array() {
        List<Object> items = new ArrayList<>();
        if (accept("]")) {
            return items;
        }
        do {
            items.add(value());
        } while (accept(","));
        expect("]");
        return items;
    }

    private String string() {
        StringBuilder value = new StringBuilder();
        for (char c = next(); c != '"'; c = next()) {
            value.append(c == '\\' ? escape() : c);
        }
        return value.toString();
    }

    private char escape() {
        char c = next();
        return switch (c) {
            case '"', '\\', '/' -> c;
            case 'b' -> '\b';
            case 'f' -> '\f';
            case 'n' -> '\n';
            case 'r' -> '\r';
            case 't' -> '\t';
            // Java's strings are UTF-16 too, so the halves of a surrogate pair join by themselves.
            case 'u' -> (char) HexFormat.fromHexDigits("" + next() + next() + next() + next());
            default -> throw malformed();
        };
    }

    private BigDecimal number() {
        int start = position;
        while (position < text.length() && "+-.0123456789eE".indexOf(text.charAt(position)) >= 0) {
            position++;
        }
        if (position == start) {
            throw malformed();
        }
        return new BigDecimal(text.substring(start, position));
    }

    private char next() {
        if (position == text.length()) {
            throw malformed();
        }
        return text.charAt(position++);
    }

    private boolean accept(String token) {
        while (position < text.length() && Character.isWhitespace(text.charAt(position))) {
            position++;
        }
        if (!text.startsWith(token, position)) {
            return false;
        }
        position += token.length();
        return true;
    }

    private void expect(String token) {
        if (!accept(token)) {
            throw malformed();
        }
    }

    private IllegalArgumentException malformed() {
        return new IllegalArgumentException("malformed JSON at character " + position);
    }
}
