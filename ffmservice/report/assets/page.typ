// Lays out the HTML page's elements on A4. `page.body` is a tree of tag, kinds and children.
#let data = json(bytes(sys.inputs.page))
#let (ink, faint, rule) = (rgb("#1b232c"), rgb("#56626e"), rgb("#d3d9df"))
#let tones = (
  better: (rgb("#0072b2"), rgb("#edf5fa")),
  doubtful: (rgb("#e69f00"), rgb("#fdf6e4")),
  worse: (rgb("#b3261e"), rgb("#fceeec")),
)
#let small(body) = text(size: 7.8pt, fill: faint, weight: "regular", body)

#set document(title: data.title, date: none)
#set text(
  font: ("Noto Sans", "Noto Sans Thai", "DejaVu Sans", "Noto Sans CJK JP", ..data.fonts),
  size: 9pt, fill: ink, lang: "en", ligatures: false,
)
#set par(leading: 0.55em, spacing: 0.9em)
#set page(
  paper: "a4", margin: (x: 15mm, top: 14mm, bottom: 18mm),
  footer: small[#box(data.footer) #h(1fr) Page #context counter(page).display("1 of 1", both: true)],
)
#show heading: set text(weight: "semibold")
#show heading.where(level: 1): set text(size: 14pt)
#show heading.where(level: 2): set text(size: 12pt)
#show heading.where(level: 3): set text(size: 9.5pt)

#let elements(node) = node.children.filter(each => type(each) != str)
#let all(node, tag) = elements(node).map(each => if each.tag == tag { (each,) } else { all(each, tag) }).flatten()
#let callout(tone, body) = block(
  width: 100%, inset: (x: 10pt, y: 8pt), fill: tone.at(1), stroke: (left: 4pt + tone.at(0)), body,
)
// A word that may be too long for its place, such as an ID, can break after any letter.
#let breaking(least, body) = {
  let word = regex("[!-~\\p{Latin}\\p{Greek}\\p{Cyrillic}]{" + str(least) + ",}")
  show word: run => run.text.clusters().map(box).join()
  body
}
#show: breaking.with(72)

#let draw(node) = {
  if type(node) == str { return node }
  let (tag, kinds) = (node.tag, node.kinds)
  let any(..names) = names.pos().any(name => name in kinds)
  if tag == "svg" { return image(bytes(node.children.first()), format: "svg", width: 100%) }
  if tag in ("input", "script") { return }
  let inner() = {
    let parts = node.children
    if parts.len() > 0 and type(parts.first()) == str { parts.first() = parts.first().trim(at: start) }
    if parts.len() > 0 and type(parts.last()) == str { parts.last() = parts.last().trim(at: end) }
    parts.filter(each => each != "").map(each => if each == " " [ ] else { draw(each) }).join()
  }

  if tag == "section" {
    if any("sheet") { pagebreak(weak: true) }
    block(width: 100%, above: 1.8em, breakable: not any("whole"), inner())
    if any("sheet") { pagebreak(weak: true) }
  } else if tag == "h1" { heading(level: 1, inner())
  } else if tag == "h2" and any("headline") { heading(level: 2, inner())
  } else if tag == "h2" {
    block(width: 100%, sticky: true, stroke: (bottom: 0.6pt + ink), inset: (bottom: 4pt), heading(level: 2, inner()))
  } else if tag == "h3" { heading(level: 3, inner())
  } else if any("verdict") { callout(tones.at(kinds.at(1)), inner())
  } else if tag == "dl" {
    let entry(each) = stack(spacing: 5pt, ..elements(each).map(part => {
      if part.tag == "dt" { small(draw(part)) } else if "aside" in part.kinds { draw(part) } else {
        text(weight: "semibold", size: if any("tiles") { 15pt } else { 9pt }, draw(part))
      }
    }))
    block(above: 1.1em, below: 1.1em, grid(columns: (1fr,) * 4, gutter: 9pt, ..elements(node).map(each => breaking(17, entry(each)))))
  } else if tag == "table" {
    let (rows, heads) = (all(node, "tr").map(elements), all(node, "thead").len())
    let width(cell) = {
      if "bars" in cell.kinds { 26mm }
      else if any("console") { if cell.tag == "th" { 32mm } else { 1fr } }
      else if cell.tag == "th" { if any("baselines") { 4fr } else { 2fr } }
      else if "words" in cell.kinds or "wide" in cell.kinds { 2fr }
      else if any("organs") { auto }
      else { 1fr }
    }
    let cell(each, column, head) = {
      let has(kind) = kind in each.kinds
      let body = if any("facts", "console") { draw(each) } else { breaking(24, draw(each)) }
      if head { body = small(body) }
      else if has("was") or (each.tag == "th" and any("facts", "console")) { body = text(fill: faint, body) }
      else if each.tag == "th" or has("higher") or has("changed") { body = text(weight: "semibold", body) }
      else if any("digests") { body = text(font: "DejaVu Sans Mono", size: 7.5pt, body) }
      let across = if any("numbers") and column > 0 and not has("words") { right } else { left }
      let down = if head { bottom } else if any("facts") { top } else { horizon }
      let fill = if has("changed") { tones.better.at(1) }
      table.cell(align: across + down, fill: fill, breakable: any("facts"), body)
    }
    let cells(row, head) = row.enumerate().map(((column, each)) => cell(each, column, head))
    set text(size: if any("console") { 10pt } else { 8.5pt })
    table(
      columns: if any("facts") { (36mm, 1fr) } else { rows.last().map(width) },
      stroke: (bottom: 0.4pt + rule, top: none, x: none),
      inset: (x, _) => (left: if x > 0 { 10pt } else { 0pt }, right: 0pt, y: if any("console") { 4.6pt } else { 3.6pt }),
      ..rows.slice(0, heads).map(row => table.header(..cells(row, true))),
      ..rows.slice(heads).map(row => cells(row, false)).flatten(),
    )
  } else if any("structures") {
    grid(columns: (1fr, 1fr), gutter: 6pt, ..elements(node).map(each => breaking(40, draw(each))))
  } else if tag == "ul" { list(spacing: 0.75em, ..elements(node).map(draw))
  } else if tag == "ol" { callout(tones.doubtful, enum(spacing: 0.75em, ..elements(node).map(draw)))
  } else if tag == "figure" {
    block(breakable: false, above: 1.3em, below: 1.3em, inner())
  } else if any("choices") {
    block(above: 1.4em, elements(node).map(each => [#box(square(size: 8pt, stroke: 0.6pt)) #draw(each)]).join(h(2em)))
  } else if any("lines") {
    block(above: 4em, grid(columns: (2fr, 2fr, 1fr), gutter: 14pt, stroke: (top: 0.6pt), inset: (top: 4pt), ..elements(node).map(draw)))
  } else if tag == "figcaption" or any("caption", "notice") { block(above: 0.7em, small(inner()))
  } else if tag == "p" { block(sticky: any("control"), text(size: if any("terms") { 8.2pt } else if any("saving") { 10pt } else { 9pt }, inner()))
  } else if any("aside") { small(inner())
  } else if tag == "code" { text(font: "DejaVu Sans Mono", size: 0.9em, inner())
  } else if tag in ("strong", "label") { text(weight: "semibold", inner())
  } else if tag == "bdi" or any("flag") { box(inner())
  } else if tag == "br" { linebreak()
  } else if any("plan") { text(fill: rgb("#d55e00"), inner())
  } else if any("conventional") { text(fill: rgb("#0072b2"), inner())
  } else { inner() }
}

#draw(data.body)
