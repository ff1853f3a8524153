// Strings become text nodes, so whatever a sender wrote stays text.

/**
 * @template {HTMLElement} [Kind=HTMLElement]
 * @param {string} id
 * @param {new () => Kind} [_kind] Tells the type checker what the element is.
 */
export const byId = (id, _kind) => /** @type {Kind} */ (document.getElementById(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<Omit<HTMLElementTagNameMap[Tag], "style">> & { style?: Partial<CSSStyleDeclaration> }} [traits]
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, traits, ...children) {
  const { style, ...properties } = traits ?? { style: {} };
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.style, style);
  made.append(...children);
  return made;
}

/** Isolated, so that a right-to-left name cannot reorder the figures beside it. */
export const named = (text) => element("bdi", { title: text }, text);

export const extent = (share) => `${100 * Math.min(1, Math.max(0, share))}%`;

export const quiet = (...children) => element("p", { className: "quiet" }, ...children);
export const link = (href, ...children) => element("a", { href }, ...children);
export const options = (labels) => Object.entries(labels).map(([value, label]) => element("option", { value }, label));

/** Replaces a node's children unless they are the same, and keeps the keyboard's place among them. */
export function fill(node, children) {
  const fresh = element("div", {}, ...children), old = node.childNodes;
  if (old.length === fresh.childNodes.length && [...old].every((child, n) => child.isEqualNode(fresh.childNodes[n]))) return;
  const stops = () => [...node.querySelectorAll("a, button, [tabindex]")];
  const place = stops().indexOf(document.activeElement);
  const scrolled = node.querySelector(".scrolls")?.scrollLeft;
  node.replaceChildren(...fresh.childNodes);
  if (scrolled) node.querySelector(".scrolls")?.scrollTo(scrolled, 0);
  if (place >= 0) (stops()[place] ?? stops().at(-1))?.focus({ preventScroll: true });
}
