// Which areas, groups and places a query means, word by word and whatever the case, accents and punctuation.

const PLAIN_LETTERS = { ß: "ss", ø: "o", æ: "ae", œ: "oe", ł: "l", đ: "d", ı: "i", "&": " and " };
const [EXACT, WORDS, STARTS, INSIDE, NO_MATCH] = [0, 1, 2, 3, 4];
const compareTexts = new Intl.Collator("en", { numeric: true }).compare;

/** Words with one space between them. Lines stay apart, so that many names are done at once. */
const plainText = (text) =>
  text
    .toLowerCase()
    .normalize("NFD")
    .replace(/[\p{Diacritic}'’]/gu, "")
    .replace(/[ßøæœłđı&]/g, (letter) => PLAIN_LETTERS[letter])
    .replace(/[^\p{L}\p{M}\p{N}\n]+/gu, " ")
    .replace(/\bsaint\b/g, "st")
    .replace(/^ | $/gm, "");

const withoutZeros = (text) => text.replace(/\b0+(?=\d)/g, "");

/** Names to search. Each is known with and without its leading zeros, and without its spaces, as postcodes are typed. */
class Names {
  constructor(names) {
    const lines = plainText(names.map((name) => name.replaceAll("\n", " ")).join("\n"));
    this.plain = lines.split("\n");
    this.short = withoutZeros(lines).split("\n");
    this.joined = lines.replaceAll(" ", "").split("\n");
  }

  /** A function from a name's place to how well it matches. */
  ranking(query) {
    const words = query.split(" ");
    const [short, joined] = [withoutZeros(query), words.join("")];
    return (place) => {
      const own = this.joined[place];
      if (own === joined || this.short[place] === short) return EXACT;
      if (words.every((word) => own.includes(word))) {
        const text = ` ${this.plain[place]} ${this.short[place]} `;
        if (words.every((word) => text.includes(` ${word} `))) return WORDS;
        if (words.every((word) => text.includes(` ${word}`))) return STARTS;
      }
      return own.startsWith(joined) ? STARTS : this.plain[place].includes(query) ? INSIDE : NO_MATCH;
    };
  }
}

/** Other names for areas, such as postcodes. There may be a million, so they are unpacked only for a search. */
class Places {
  constructor(packed) {
    Object.assign(this, { packed, names: [], searched: new Names([]) });
  }

  async ready(isWanted = true) {
    if (isWanted && this.packed) await (this.unpacking ??= this.unpack());
    return this;
  }

  async unpack() {
    const { names, ends, areas } = this.packed;
    const text = await inflated(names).text();
    [this.ends, this.areas] = await Promise.all([ends, areas].map(unpackSums));
    this.names = text.split("\n");
    this.searched = new Names(this.names);
  }

  areasOf(place, layer) {
    const codes = Array.from(
      this.areas.slice(this.ends[place - 1] ?? 0, this.ends[place]),
      (at) => this.packed.codes[at],
    );
    return codes.map((code) => layer.placeOf(code)).filter((area) => area >= 0);
  }
}

/** Each match has a rank and a name; and a `layer` with an `area` or group of it, or else a place's `areas`. */
function allMatches(layer, places, query) {
  const found = [];
  for (const own of [layer.groups, layer].filter(Boolean)) {
    const { owners, names, searched } = own.searchable;
    const rankOf = searched.ranking(query);
    const best = new Map();
    owners.forEach((area, place) => {
      const rank = rankOf(place);
      if (rank < (best.get(area)?.rank ?? NO_MATCH)) best.set(area, { rank, name: names[place], layer: own, area });
    });
    for (const match of best.values()) found.push(match);
  }
  const rankOf = places.searched.ranking(query);
  places.names.forEach((name, place) => {
    const rank = rankOf(place);
    const areas = rank < NO_MATCH ? places.areasOf(place, layer) : [];
    if (areas.length) found.push({ rank, name, areas });
  });
  return found;
}

/**
 * The best matches first, and all the areas that they stand for. "Hull" inside "Solihull" counts only if no word starts
 * so, and a query in quotes takes only whole names.
 */
function matches(layer, places, typed) {
  const query = plainText(typed);
  const all = query ? allMatches(layer, places, query) : [];
  const worst = /^".*"$/.test(typed) ? EXACT : all.some(({ rank }) => rank < INSIDE) ? STARTS : INSIDE;
  const found = all.filter(({ rank }) => rank <= worst);
  const kind = (match) => (match.layer?.isGroups ? 0 : match.areas?.length > 1 ? 1 : match.layer ? 2 : 3);
  found.sort(
    (a, b) =>
      a.rank - b.rank || kind(a) - kind(b) || a.name.length - b.name.length || (a.name > b.name) - (a.name < b.name),
  );
  const areas = found.flatMap(
    (match) => match.areas ?? (match.layer.isGroups ? layer.membersOf(match.area) : match.area),
  );
  return { found, areas: [...new Set(areas)] };
}
