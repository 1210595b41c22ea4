package document

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

func parseJSON(text string) (*Node, error) {
	p := jsonParser{json.NewDecoder(strings.NewReader(text)), cursor{text: text}}
	p.UseNumber()

	// The tokenizer's errors have no reliable offset, so check the syntax first.
	var syntax *json.SyntaxError
	if err := json.Unmarshal([]byte(text), new(json.RawMessage)); errors.As(err, &syntax) {
		offset := int(syntax.Offset) - 1
		message := "invalid JSON: " + syntax.Error()
		switch rest := text[min(max(offset, 0), len(text)):]; {
		case strings.HasPrefix(rest, "/") || strings.HasPrefix(rest, "#"):
			message += "; JSON has no comments, but YAML has"
		case strings.Contains(message, "looking for beginning") && strings.IndexAny(rest, "}]") == 0:
			message += "; remove the comma before it"
		}
		return nil, &Error{p.at(offset), message}
	}
	return p.value(0)
}

type jsonParser struct {
	*json.Decoder
	cursor
}

// next returns a token and where it starts.
func (p *jsonParser) next() (json.Token, Pos, error) {
	rest := strings.TrimLeft(p.text[p.InputOffset():], " \t\n,:")
	at := p.at(len(p.text) - len(rest))
	token, err := p.Token()
	if err != nil {
		return nil, at, &Error{at, "invalid JSON: " + err.Error()}
	}
	return token, at, nil
}

func (p *jsonParser) value(depth int) (*Node, error) {
	token, at, err := p.next()
	switch {
	case err != nil:
		return nil, err
	case depth > MaxDepth:
		return nil, tooDeep(at)
	case token == nil:
		return &Node{Pos: at}, nil
	case token != json.Delim('{') && token != json.Delim('['):
		return &Node{Kind: Scalar, Pos: at, Text: fmt.Sprint(token)}, nil
	}
	n := &Node{Kind: List, Pos: at}
	if token == json.Delim('{') {
		n.Kind = Map
	}
	for p.More() {
		item, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		if n.Kind == List {
			n.Items = append(n.Items, item)
			continue
		}
		value, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		n.Pairs = append(n.Pairs, Pair{item.Text, item.Pos, value})
	}
	_, _, err = p.next()
	return n, err
}
